import re
from pathlib import Path

import pytest

from broker.config import ConfigError, load_settings
from broker.config.reference import with_reference

MANUAL = (Path(__file__).parents[3] / "docs" / "settings.md").read_text(encoding="utf-8")


def test_the_key_reference_matches_the_key_table():
    assert with_reference(MANUAL) == MANUAL, "run: python -m broker.config.reference docs/settings.md"


def test_the_example_file_loads_without_a_warning(tmp_path):
    path = tmp_path / "weirmq.conf"
    path.write_text(re.search(r"```ini\n(.*?)```", MANUAL, re.DOTALL)[1])
    settings = load_settings(path)
    assert [listener.zone.name for listener in settings.listeners] == ["external", "internal", "external"]
    assert settings.warnings == ()


def test_the_example_errors_are_the_real_ones(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = Path("weirmq.conf")
    path.write_text("zone.external.publish_limt = 10,1s\nzone.external.idle_timeout = 15\n")
    with pytest.raises(ConfigError) as refusal:
        load_settings(path)
    assert f"```\n{refusal.value}\n```" in MANUAL
