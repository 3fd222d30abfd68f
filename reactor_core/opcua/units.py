"""The UNECE codes of common units, by which a SCADA tool knows one without reading its name."""

NAMESPACE = "http://www.opcfoundation.org/UA/units/un/cefact"

_CODES = {
    "%": "P1",
    "s": "SEC", "min": "MIN", "h": "HUR", "1/s": "C97", "1/min": "C94", "1/h": "H10",
    "K": "KEL", "°C": "CEL", "degC": "CEL", "°F": "FAH", "degF": "FAH",
    "Pa": "PAL", "kPa": "KPA", "MPa": "MPA", "mbar": "MBR", "bar": "BAR", "psi": "PS",
    "m": "MTR", "cm": "CMT", "mm": "MMT", "L": "LTR", "m³": "MTQ", "kg": "KGM",
    "L/s": "G51", "L/min": "L2", "L/h": "E32", "m³/s": "MQS", "m³/min": "G53", "m³/h": "MQH",
    "kg/s": "KGS", "kg/min": "F31", "kg/h": "E93",
    "mol/L": "C38", "mol/m³": "C36", "kmol/m³": "B46",
    "W": "WTT", "kW": "KWT", "kJ/h": "P20", "J": "JOU", "kJ": "KJO",
    "V": "VLT", "A": "AMP", "mA": "4K", "Hz": "HTZ",
}  # fmt: skip


def unit_id(unit: str) -> int:
    """The code's letters as one number (OPC 10000-8); -1 for a unit without one."""
    code = _CODES.get(unit.replace("^3", "³").replace("m3", "m³"))
    return int.from_bytes(code.encode()) if code else -1
