import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kalmanac as ka
from tests.support.oracle import assert_close

ROOT = Path(__file__).parents[2]
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")]


def output_of(source, directory, *flags):
    program, strict = directory / "program", ["-std=c11", "-Wall", "-Wextra", "-pedantic", "-Werror"]
    subprocess.run(
        ["cc", *strict, *flags, "-I", ka.get_include(), source, ka.get_library(), "-lm", "-o", program], check=True
    )
    result = subprocess.run([program], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
    return result.stdout


def test_the_cores_own_checks_pass_on_every_vector_path(tmp_path):
    flags = ["-O1", "-Wno-missing-field-initializers", "-I", ROOT / "csrc"]
    assert output_of(ROOT / "tests" / "core" / "check_core.c", tmp_path, *flags).startswith(" ".join(ka.vector_paths()))


def test_a_c_program_filters_with_no_python(tmp_path):
    printed = np.loadtxt(output_of(ROOT / "examples" / "embed.c", tmp_path).splitlines())
    model = ka.Model(transition=[[1, 1], [0, 1]], observation=[1, 0], process_cov=[0.5, 0.25], obs_cov=2)
    y = [1, 3, np.nan, 5, 6, 9]
    assert_close(printed, np.c_[ka.filter(model, y).mean, ka.loglike(model, y, per_step=True).cumsum()])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("nm"), reason="it reads symbols as GNU nm lists them")
def test_every_global_symbol_has_our_prefix():
    listed = subprocess.check_output(["nm", "--extern-only", "--defined-only", ka.get_library()], text=True)
    symbols = [words[-1] for words in map(str.split, listed.splitlines()) if len(words) == 3]
    assert len(symbols) > 100
    assert [name for name in symbols if not name.startswith("ka_")] == []
