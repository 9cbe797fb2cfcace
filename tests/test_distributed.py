from pathlib import Path

from launch import run


def test_three_real_processes(tmp_path):
    output = run(Path(__file__).with_name("distributed_worker.py"), (tmp_path / "meeting").as_uri())
    assert all(f"rank {rank} passed" in output for rank in range(3))
