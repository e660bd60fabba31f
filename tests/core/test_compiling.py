import subprocess
import sys

PROGRAM = """
import sys
import numpy as np
from geodisagg.core.compiling import compiled

@compiled()
def last(values):
    return values[len(values) - 1]

print(last(np.arange(4)), "numba.np.arraymath" in sys.modules)
if sys.argv[1:]:
    print(last(np.ones(2)))
"""


def test_a_cached_kernel_loads_without_the_compiler_which_still_works_afterwards(tmp_path):
    (program := tmp_path / "program.py").write_text(PROGRAM)
    first, second = (
        subprocess.check_output([sys.executable, program, *more], text=True).split()
        for more in ([], ["with floats"])
    )
    assert first == ["3", "True"]
    assert second == ["3", "False", "1.0"]
