"""The C export on each compiler. The host's builds are run, and AVR's are linked."""

import subprocess

import pytest
from exported import (
    CASES,
    LINKED_CASES,
    STRICT,
    assert_c_matches_python,
    assert_linked_c_matches_python,
    deadband,
    write_linked,
    write_program,
)

AVR = ["avr-gcc", "-mmcu=atmega328p", "-Os", "-std=c99", *STRICT]
AVR_CPP = ["avr-g++", "-mmcu=atmega328p", "-std=gnu++11", *STRICT, "-fsyntax-only", "-xc++"]


@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.parametrize("compiler", ["gcc -O2", "clang -O2"])
@pytest.mark.parametrize("case", CASES)
def test_the_host_build_matches_python(tmp_path, case, compiler, precision):
    assert_c_matches_python(tmp_path, CASES[case](), precision, compiler.split())


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("case", CASES)
def test_fast_math_keeps_the_guards(tmp_path, case, compiler):
    assert_c_matches_python(tmp_path, CASES[case](), "float", [compiler, "-O2", "-ffast-math"])


@pytest.mark.parametrize("case", CASES)
def test_it_builds_for_avr_and_as_an_arduino_sketchs_language(tmp_path, case):
    source = write_program(tmp_path, CASES[case](), "float")
    subprocess.run([*AVR, source, "-o", tmp_path / "main.elf"], check=True)
    subprocess.run([*AVR_CPP, source], check=True)


@pytest.mark.parametrize(
    ("compiler", "precision"),
    [
        ("gcc -O2 -fsanitize=address,undefined -fno-sanitize-recover=all", "double"),
        ("clang -O2", "double"),
        ("gcc -O2", "float"),
        ("clang -O2 -ffast-math", "float"),
    ],
)
@pytest.mark.parametrize("case", LINKED_CASES)
def test_the_host_build_matches_python_over_a_link(tmp_path, case, compiler, precision):
    assert_linked_c_matches_python(tmp_path, LINKED_CASES[case](), precision, compiler.split())


@pytest.mark.parametrize("case", LINKED_CASES)
def test_a_link_builds_for_avr(tmp_path, case):
    source = write_linked(tmp_path, LINKED_CASES[case](), "float")
    # avr-libc has no erfc, so a stand-in shows that the header takes the user's own.
    subprocess.run([*AVR, "-DRIG_ERFC=-", source, "-o", tmp_path / "main.elf"], check=True)
    subprocess.run([*AVR_CPP, "-DRIG_ERFC=-", source], check=True)


def test_avrs_short_double_is_an_error_unless_it_is_allowed(tmp_path):
    command = [*AVR, "-fsyntax-only", write_program(tmp_path, deadband(), "double")]
    refused = subprocess.run(command, capture_output=True, text=True)
    assert refused.returncode
    assert "double has only 32 bits" in refused.stderr
    subprocess.run([*command, "-DRIG_ALLOW_SHORT_DOUBLE"], check=True)
