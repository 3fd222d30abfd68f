import pytest

BUSY = """
description = "A little of everything"
rig = "vdv-isothermal"
duration_s = 150
noise = { cB = 0.001 }
delay_samples = 1
start = { setpoints = { cB = 1.1 }, outputs = { d = 0.55 } }
events = [
    { at_s = 6, setpoints = { cB = 1.05 }, ramp_s = 12 },
    { at_s = 21, fault = { signal = "cB", kind = "bad", for_s = 3 } },
    { at_s = 27, mode = "manual", outputs = { d = 0.4 } },
    { at_s = 33, mode = "auto" },
    { at_s = 36, fault = { signal = "d", kind = "stuck", for_s = 6 } },
    { at_s = 45, fault = { signal = "cB", kind = "nan", for_s = 66 } },
    { at_s = 114, mode = "auto" },
    { at_s = 120, setpoints = { cB = 1.0 } },
]
expect = [{ metric = "iae", signal = "cB", max = 12 }, { mode = "hold", from_s = 46, to_s = 100 }]
"""


@pytest.fixture
def busy(tmp_path, monkeypatch):
    """A short scenario with a ramp, faults and every mode, in the working folder."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "busy.toml").write_text(BUSY)
    return tmp_path / "busy.toml"
