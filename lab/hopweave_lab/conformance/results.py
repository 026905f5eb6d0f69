"""Results as text, and as JUnit XML."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from hopweave_lab.conformance.rules import Grade, RuleResult


def result_text(result: RuleResult) -> str:
    head = f"{result.grade.upper()}  {result.rule:<4} {result.title}"
    if result.grade is Grade.SKIP:
        return f"{head} ({result.reason})"
    details = [result.reason, *result.evidence] if result.grade is Grade.FAIL else []
    return "\n".join([head, *(f"{'':11}{_printable(line)}" for line in details)])


def totals_text(results: Sequence[RuleResult]) -> str:
    counts = Counter(result.grade for result in results)
    return f"{counts[Grade.PASS]} passed, {counts[Grade.FAIL]} failed, {counts[Grade.SKIP]} skipped"


def write_junit(path: Path, role: str, results: Sequence[RuleResult]) -> None:
    name, counts = f"hopweave.v1.{role}", Counter(result.grade for result in results)
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        root,
        "testsuite",
        name=name,
        tests=str(len(results)),
        failures=str(counts[Grade.FAIL]),
        errors="0",
        skipped=str(counts[Grade.SKIP]),
        time=f"{sum(result.duration_s for result in results):.3f}",
    )
    for result in results:
        title, time = f"{result.rule} {result.title}", f"{result.duration_s:.3f}"
        case = ElementTree.SubElement(suite, "testcase", classname=name, name=title, time=time)
        if result.grade is not Grade.PASS:
            tag = "failure" if result.grade is Grade.FAIL else "skipped"
            detail = ElementTree.SubElement(case, tag, message=_printable(result.reason))
            detail.text = "\n".join(map(_printable, result.evidence))
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _printable(line: str) -> str:
    """A reason can quote the implementation's log, whose escapes suit neither terminal nor XML."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
