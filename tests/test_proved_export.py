"""The proved safeguard in C and in an FMU."""

import shutil
import subprocess

import fmpy.validation
import numpy as np
import pytest
from plans import planned
from test_export import needs_compiler, short_audits  # noqa: F401
from test_fmu import started
from test_proof import PLANS

import neuraldensity as nd
from neuraldensity.export import checked

pytestmark = needs_compiler
DRIVER = """
#include <stdio.h>
#include "NAME.h"
int main(void) {
    static NAME_loop loop;
    float state[] = {STATE}, desired[] = {9}, control[1], bad[sizeof state / sizeof *state] = {0.0f / 0.0f};
    NAME_init(&loop);
    if (NAME_proved(&loop) || NAME_filter_step(&loop, state, desired, control, 0)) return 1;
    if (!NAME_filter_step(&loop, bad, desired, control, 0)) return 2;
    printf("%.9g %d", control[0], NAME_proved(&loop));
    return 0;
}
"""


# Each name is also a word of the checker's own source.
@pytest.mark.parametrize(
    ("plan", "name", "state"), [("cruise", "safeguard", [13, 13, 8]), ("worn", "health", [0.0, 0.3])]
)
def test_exported_c_is_clean_and_decides_as_python_does(plan, name, state, tmp_path):
    done = checked.export(model := planned(*PLANS[plan]), tmp_path, "c", True, name, filters=True)
    assert done.is_proved and "proved safeguard" in str(done)
    (tmp_path / "main.c").write_text(DRIVER.replace("NAME", name).replace("STATE", ", ".join(map(str, state))))
    wanted = nd.Controller(model).start()(state, 9)[0]
    for compiler in filter(shutil.which, ("cc", "clang")):
        flags = ["-std=c99", "-O1", "-Wall", "-Wextra", "-pedantic", "-Werror", f"-D{name.upper()}_LOOP_ONLY"]
        subprocess.run([compiler, *flags, "main.c", f"{name}.c", "-lm"], cwd=tmp_path, check=True)
        printed = subprocess.run([tmp_path / "a.out"], capture_output=True, text=True, check=True).stdout
        assert np.array(printed.split(), float) == pytest.approx([wanted, 1], abs=1e-3)


def test_an_fmu_says_whether_it_is_proved(tmp_path):
    path = str(checked.export(planned(*PLANS["car"]), tmp_path, "fmu", False, "car", filters=True).paths[0])
    assert fmpy.validation.validate_fmu(path) == []
    for gap, is_proved in ((60, True), (10, False)):
        fmu, ports = started(path, tmp_path / str(gap))
        fmu.setReal([ports[name] for name in ("lead_speed", "speed", "gap")], [0, 13, gap])
        fmu.doStep(0, 0.05)
        assert fmu.getBoolean([ports["proved"]])[0] == is_proved
