import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import kalmanac as ka
from tests.support.oracle import assert_close


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_a_c_program_filters_with_no_python(tmp_path):
    source, program = Path(__file__).parents[2] / "examples" / "embed.c", tmp_path / "embed"
    flags = ["-std=c11", "-Wall", "-Wextra", "-pedantic", "-Werror", "-I", ka.get_include()]
    subprocess.run(["cc", *flags, source, ka.get_library(), "-lm", "-o", program], check=True)
    printed = np.loadtxt(subprocess.run([program], capture_output=True, text=True, check=True).stdout.splitlines())
    model = ka.Model(transition=[[1, 1], [0, 1]], observation=[1, 0], process_cov=[0.5, 0.25], obs_cov=2)
    y = [1, 3, np.nan, 5, 6, 9]
    assert_close(printed, np.c_[ka.filter(model, y).mean, ka.loglike(model, y, per_step=True).cumsum()])
