"""Scripts that run the released commands and launch files keep working."""

import pytest

from support import interface

RELEASED = interface.released()


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_takes_what_it_took_and_needs_no_more(command):
    now, before = interface.options(command), RELEASED["commands"][command]
    assert set(before) - set(now) == set()
    assert positional(now)[: len(positional(before))] == positional(before)
    assert [name for name in now if now[name]["required"] and not before.get(name, {}).get("required")] == []
    for name, facts in before.items():
        assert now[name].get("values") == facts.get("values"), name
        assert set(facts.get("choices", [])) <= set(now[name].get("choices", facts.get("choices", []))), name
        if isinstance(facts.get("default"), list):  # "all of them", which may grow
            assert set(facts["default"]) <= set(now[name]["default"]), name
        elif "default" in facts:
            assert now[name]["default"] == facts["default"], name


def positional(options):
    return [name for name in options if not name.startswith("-")]


@pytest.mark.parametrize("name", RELEASED["launch"])
def test_a_launch_file_keeps_its_arguments(name):
    assert set(RELEASED["launch"][name]) - set(interface.launch_arguments(name)) == set()
