"""What can be optimised. An objective is one file: its cost, constraints, starts, symmetry and public function."""
