"""A synthetic study with a known truth, for trying geodisagg out and for benchmarks."""

from geodisagg.sample.write import write_sample

__all__ = ["write_sample"]
