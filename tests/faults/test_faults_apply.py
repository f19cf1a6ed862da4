"""`make test-faults` takes long, so this tells at once when a change of the code has outdated a fault."""

import ast

import pytest
from seeded import FAULTS, ROOT

PACKAGE = ROOT / "tsar_dask"


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.name)
def test_the_fault_changes_the_code_and_names_tests_that_exist(fault):
    sound = (PACKAGE / fault.file).read_text(encoding="utf-8")
    assert ast.dump(ast.parse(fault.applied(PACKAGE))) != ast.dump(ast.parse(sound))
    file, *names = fault.likely.split("::")
    tests = (ROOT / "tests" / file).read_text(encoding="utf-8")
    assert [name for name in names if f"def {name}(" not in tests and f"class {name}:" not in tests] == []
    assert fault.covering
