"""Outcomes as JUnit XML: a suite for each scenario, and a case for each expectation."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from reactorloop.bench.suite import Outcome

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_COUNTED = {"tests": "testcase", "failures": "failure", "errors": "error", "skipped": "skipped"}


def junit_xml(outcomes: Sequence[Outcome]) -> str:
    root = Element("testsuites", name="reactorloop")
    root.extend([_suite(outcome) for outcome in outcomes])
    for element in (root, *root):
        for attribute, tag in _COUNTED.items():
            element.set(attribute, str(len(element.findall(f".//{tag}"))))
    indent(root)
    # ElementTree would write control characters, which no parser then accepts.
    text = _NOT_XML.sub("\ufffd", tostring(root, encoding="unicode"))
    return f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n'


def _suite(outcome: Outcome) -> Element:
    suite = Element("testsuite", name=outcome.scenario, time=f"{outcome.duration_wall_s:.3f}")
    properties = SubElement(suite, "properties")
    for name, value in (("design", outcome.design), ("via", outcome.via)):
        SubElement(properties, "property", name=name, value=value)

    def add_case(name: str) -> Element:
        return SubElement(suite, "testcase", classname=outcome.scenario, name=name)

    for verdict in outcome.verdicts:
        case = add_case(f"{verdict.subject}: {verdict.expected}")
        message = f"measured {verdict.measured}, expected {verdict.expected}"
        if not verdict.passed:
            SubElement(case, "failure", message=message).text = message
        SubElement(case, "system-out").text = message
    if outcome.error:
        SubElement(add_case("run"), "error", message=outcome.error).text = outcome.error
    elif not outcome.verdicts:
        SubElement(add_case("run"), "skipped", message="no expectation applies")
    if outcome.warnings:
        SubElement(suite, "system-err").text = "\n".join(outcome.warnings)
    return suite
