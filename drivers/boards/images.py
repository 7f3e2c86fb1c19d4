"""What direct-sampling converters add to the carrier: the DAC's image, and the ADC's own fold."""

import math

# A DAC's hold alone weakens the image by carrier / image frequency. An image 10 dB down still
# moves a direction by about a degree. Past 15 dB it lies over 10 GHz on a 12 GS/s DAC, which is
# beyond the analog band of an AD9081.
_WEAK_IMAGE_DB = -15.0


def folded_hz(frequency_hz: float, adc_hz: float) -> float:
    """The alias that keeps the spectrum's sense, which is negative in an even Nyquist zone."""
    return frequency_hz - adc_hz * round(frequency_hz / adc_hz)


def image_warnings(
    carrier_hz: float, bandwidth_hz: float, dac_hz: float, adc_hz: float
) -> tuple[str, ...]:
    """`carrier_hz` is the board's own, in the DAC's first Nyquist zone."""
    warnings = []
    image_hz, alias_hz = dac_hz - carrier_hz, abs(folded_hz(carrier_hz, adc_hz))
    if carrier_hz > image_hz * 10 ** (_WEAK_IMAGE_DB / 20):
        folds = abs(abs(folded_hz(image_hz, adc_hz)) - alias_hz) < bandwidth_hz
        harm = "; the ADC folds it onto the echo, which biases the direction" if folds else ""
        warnings.append(
            f"the DAC also radiates an image at {image_hz / 1e9:.4g} GHz, only "
            f"{20 * math.log10(image_hz / carrier_hz):.1f} dB down{harm}: put a band filter on "
            "every channel, or lower array.carrier_hz"
        )
    if min(alias_hz, adc_hz / 2 - alias_hz) < bandwidth_hz / 2:
        warnings.append(
            f"the band crosses a multiple of {adc_hz / 2e9:.4g} GHz, half the ADC's rate, and "
            "folds onto its own image: move array.carrier_hz"
        )
    return tuple(warnings)
