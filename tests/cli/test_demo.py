import re

from tpcm.cli import main


def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert int(re.search(r"Found (\d+) of 20", capsys.readouterr().out)[1]) >= 15
    for name in ("manhattan", "qq", "resolutions"):
        assert (tmp_path / f"gwas.{name}.png").read_bytes().startswith(b"\x89PNG")
