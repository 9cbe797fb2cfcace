from pathlib import Path

from launch import run


def test_three_real_processes():
    output = run(Path(__file__).with_name("distributed_worker.py"), ranks=3)
    assert all(f"rank {rank} passed" in output for rank in range(3))
