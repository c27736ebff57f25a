import json

from bench import studies


def test_the_studies_resume_after_an_interruption(tmp_path):
    flags = ["defaults", "--slow-repeats", "0", "--trees", "3", "--out", str(tmp_path)]
    studies.main([*flags, "--repeats", "1"])
    first = (tmp_path / "runs.jsonl").read_text()
    (tmp_path / "runs.jsonl").write_text(first[:-20])
    studies.main([*flags, "--repeats", "1"])
    lines = (tmp_path / "runs.jsonl").read_text().splitlines()
    assert lines[:-1] == first.splitlines()[:-1]
    assert len({(record["study"], record["method"]) for record in map(json.loads, lines)}) == len(lines) == 9
    assert (tmp_path / "primary.png").exists()
