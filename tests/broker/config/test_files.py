import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker.config import ConfigError, Rate, decode_text, load_settings
from broker.config.keys import KEYS
from broker.config.text import MAX_FILE_SIZE

SAMPLE = "zone.external.publish_limit = 10,1s\n# caf\u00e9 \u20ac\n\nmqtt.max_packet_size = 1MB\n"


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("settings") / "weirmq.conf"

    def load(data):
        path.write_bytes(data)
        return load_settings(path)

    return load


ENCODED = [
    *(SAMPLE.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
    *(("\ufeff" + SAMPLE).encode(name) for name in ("utf-16-le", "utf-16-be")),
    *(SAMPLE.replace("\n", ending).encode() for ending in ("\r\n", "\r")),
]
RETYPED = [
    SAMPLE.replace(" ", "\t"),
    SAMPLE.replace(" ", "\u00a0"),
    SAMPLE.replace(" = ", "="),
    SAMPLE.replace("\n", "  \n  "),
    SAMPLE.replace("mqtt", "\ufeffmqtt"),
    SAMPLE.rstrip(),
    SAMPLE.swapcase(),
]


@pytest.mark.parametrize("data", ENCODED)
def test_every_encoding_gives_the_same_text(data):
    assert decode_text(data, "sample") == SAMPLE


@pytest.mark.parametrize("data", ENCODED + [text.encode() for text in RETYPED])
def test_a_file_means_the_same_however_it_was_saved(load, data):
    settings = load(data)
    assert settings.zones["external"].publish_limit == Rate(10, 10)
    assert settings.zones["external"].max_packet_size == 2**20
    assert settings.source("mqtt.max_packet_size").endswith("weirmq.conf:4")


@pytest.mark.parametrize(
    "text", ["node {\n  name = a\n}", "mqtt = { max_inflight = 1 }", "listeners.tcp.default.bind = 1883"]
)
def test_hocon_is_named_once_with_the_right_spelling(load, text):
    with pytest.raises(ConfigError, match=r"conf:1: .*HOCON.*listener\.tcp\.external =") as refusal:
        load(text.encode())
    assert len(refusal.value.problems) == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("log.level info", "expected KEY=VALUE"),
        ("log.level =", "the value is missing"),
        ("log.level = info # quiet", "a comment needs a line of its own"),
        ('log.level = "info"', "without quotes"),
        ("log.level = {{ level }}", "placeholder"),
    ],
)
def test_a_habit_from_another_format_is_named(load, line, cause):
    with pytest.raises(ConfigError, match=f"conf:1: .*{cause}"):
        load(line.encode())


def test_a_file_is_read_up_to_the_size_limit_and_no_further(load):
    assert load(b"#" * MAX_FILE_SIZE) == load_settings()
    with pytest.raises(ConfigError, match="over the limit of 1,048,576 bytes"):
        load(b"#" * (MAX_FILE_SIZE + 1))


def test_a_file_with_too_many_zones_is_refused_where_it_passes_the_limit(load):
    with pytest.raises(ConfigError, match="conf:1001: over the limit of 1,000 zones and listeners"):
        load(b"".join(b"zone.z%d.max_inflight = 1\n" % number for number in range(30_000)))


def test_a_file_full_of_errors_is_not_reported_to_its_end(load):
    with pytest.raises(ConfigError, match="stopped after 100 problems"):
        load(b"x\n" * 100_000)


def test_a_missing_or_binary_file_is_named(load, tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.conf: cannot read it"):
        load_settings(tmp_path / "absent.conf")
    with pytest.raises(ConfigError, match=r"weirmq\.conf: not a text file"):
        load(b"\x7fELF\0\0\0\0")


names = st.sampled_from(["external", "a", "*", "zone", "\x1b[2J"])
keys = st.builds(lambda row, name: row.named(name), st.sampled_from(list(KEYS.values())), names)
texts = st.sampled_from(["0", "1", "1883", "off", "a", "10,1s", "1s"]) | st.text(max_size=8)
files = st.lists(st.builds("{} = {}".format, keys, texts), max_size=5).map("\n".join)


@given(st.binary() | st.builds(str.encode, files | st.text(), st.sampled_from(["utf-8", "utf-16"])))
def test_any_file_gives_settings_or_a_printable_config_error(load, data):
    try:
        lines = load(data).warnings
    except ConfigError as error:
        lines = error.problems
        assert lines
    assert all(line.isprintable() for line in lines)
