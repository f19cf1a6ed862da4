"""Seed each fault of faults.toml into a copy of the package, and see whether the tests catch it.

python tests/faults/seeded.py [NAME or PREFIX ...]
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
LISTED = tomllib.loads(Path(__file__).with_name("faults.toml").read_text(encoding="utf-8"))
LEAST_SHARE = 0.9


class Fault(NamedTuple):
    name: str
    file: str
    old: str
    new: str
    likely: str

    def applied(self, package):
        source = (package / self.file).read_text(encoding="utf-8")
        if (count := source.count(self.old)) != 1:
            raise ValueError(f"The text of the fault {self.name} is {count} times in {self.file}. Update it.")
        return source.replace(self.old, self.new)

    @property
    def covering(self):
        """The test files of the fault's folder, without one that `likely` names whole."""
        patterns = next(tests for folder, tests in LISTED["covering"].items() if self.file.startswith(folder))
        files = (file for pattern in patterns for file in sorted((ROOT / "tests").glob(pattern)))
        return [name for file in files if (name := file.relative_to(ROOT / "tests").as_posix()) != self.likely]


FAULTS = [Fault(name, **fields) for name, fields in LISTED["faults"].items()]


def copy_project(folder):
    """Times are copied too, so numba's cache stays valid."""
    for name in ("tsar_dask", "tests", "benchmarks"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "pyproject.toml", folder)
    # From another folder, as the tests' own subprocesses do.
    found = python(folder, "-c", "import tsar_dask; print(tsar_dask.__file__)", within="tests").stdout.strip()
    if not Path(found).is_relative_to(folder):
        sys.exit(f"Python imports {found!r}, not the copy.")


def python(folder, *arguments, within="."):
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder / within, env=environment, capture_output=True, text=True)


def first_failure(folder, tests):
    finished = python(folder, "-m", "pytest", "-xq", "--tb=line", *(f"tests/{each}" for each in tests))
    if finished.returncode not in (0, 1):  # such as a fault that does not even import
        sys.exit(f"The tests did not run:\n{finished.stdout}{finished.stderr}")
    return re.search(r"^(?:FAILED|ERROR) (\S+)", finished.stdout, re.MULTILINE)[1] if finished.returncode else None


def seed(fault, package):
    (package / fault.file).write_text(source := fault.applied(package), encoding="utf-8")
    if "@compiled" in source:
        # numba sees that a loop's own file has changed, but not that a function which it calls has.
        module = "tsar_dask." + fault.file.removesuffix(".py").replace("/", ".")
        for file in package.rglob("*.py"):
            if f"from {module} import" in file.read_text(encoding="utf-8"):
                for cached in file.parent.glob(f"__pycache__/{file.stem}.*.nb?"):
                    cached.unlink()


def main(prefixes):
    if unknown := [each for each in prefixes if not any(fault.name.startswith(each) for fault in FAULTS)]:
        sys.exit(f"No fault's name starts with {unknown[0]!r}.")
    faults, caught = [fault for fault in FAULTS if fault.name.startswith(tuple(prefixes) or "")], 0
    with TemporaryDirectory() as scratch:
        folder = Path(scratch).resolve()
        package, sound = folder / "tsar_dask", folder / "sound"
        copy_project(folder)
        print("Running the tests without a fault", flush=True)
        if failure := first_failure(
            folder, sorted({test for each in faults for test in (each.likely, *each.covering)})
        ):
            sys.exit(f"{failure} fails without a fault.")
        package.rename(sound)
        for fault in faults:
            shutil.copytree(sound, package)
            seed(fault, package)
            failure = first_failure(folder, [fault.likely]) or first_failure(folder, fault.covering)
            print(f"caught    {fault.name}  {failure}" if failure else f"SURVIVED  {fault.name}", flush=True)
            caught += bool(failure)
            shutil.rmtree(package)
    print(f"Caught {caught} of {len(faults)} faults: {caught / len(faults):.0%}")
    return int(caught / len(faults) < LEAST_SHARE)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
