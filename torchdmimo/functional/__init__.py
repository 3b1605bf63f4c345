"""The mathematics, as pure functions on tensors."""

from ._bussgang import bussgang_gain, distortion_covariance, quantized_covariance
from ._estimation import acquire_csi, dft_pilots, estimate_channel, estimation_error_var
from ._link import ErrorRates, simulate_link
from ._qam import qam_constellation, qam_labels, qam_llr
from ._quantize import quantize
from ._receivers import combiner_weights, estimate_symbols
from ._ser import predicted_ser
from ._sindr import rate, sindr
from ._uplink import uplink

__all__ = [
    "ErrorRates", "acquire_csi", "bussgang_gain", "combiner_weights", "dft_pilots", "distortion_covariance",
    "estimate_channel", "estimate_symbols", "estimation_error_var", "predicted_ser", "qam_constellation", "qam_labels",
    "qam_llr", "quantize", "quantized_covariance", "rate", "simulate_link", "sindr", "uplink",
]  # fmt: skip
