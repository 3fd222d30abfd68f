import pytest


@pytest.fixture
def scenario(tmp_path):
    """Write a scenario of the isothermal rig, a minute long unless its text says otherwise."""

    def write(text, name="mine", rig="vdv-isothermal"):
        duration = "" if "duration_s" in text else "duration_s = 60\n"
        path = tmp_path / f"{name}.toml"
        path.write_text(f'rig = "{rig}"\n{duration}{text}\n')
        return path

    return write
