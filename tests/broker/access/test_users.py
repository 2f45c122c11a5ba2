"""Password hashes and files of users. mosquitto_passwd 2.0 wrote tests/support/mosquitto.passwd."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker.access import passwords
from broker.access.userfile import code_page_doubt, parse_users, read_users
from broker.config import ConfigError
from tests.support.node import CHECKOUT

PASSWD = (CHECKOUT / "tests/support/mosquitto.passwd").read_text()
NEW = PASSWD.split()[0].partition(":")[2]
CSV = 'username,password\nzoë,sésame\nbob,"a,b;c"\n'


def test_mosquittos_old_and_new_hashes_verify():
    new, old = parse_users(PASSWD, "passwd")
    for account, password, kind in ((new, "pässword 7", "pbkdf2-sha512"), (old, "secret:6", "sha512")):
        assert passwords.scheme(account.secret) == kind
        assert passwords.verify(account.secret, password.encode())
        assert not passwords.verify(account.secret, password.encode() + b" ")


def test_a_password_is_hashed_with_argon2():
    stored = passwords.hash_password(b"secret")
    passwords.check_hash(stored)
    assert passwords.scheme(stored) == "argon2id"
    assert passwords.verify(stored, b"secret") and not passwords.verify(stored, b"Secret")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", [CSV, PASSWD], ids=["csv", "passwd"])
def test_a_file_means_the_same_however_it_was_saved(tmp_path, encoding, text):
    path = tmp_path / "users"
    path.write_bytes(("\n" + text.replace("\n", " \r\n\r\n").rstrip()).encode(encoding))
    assert read_users(path) == parse_users(text, "users")
    assert bool(code_page_doubt(path, read_users(path))) is (encoding == "cp1252" and text is CSV)


@pytest.mark.parametrize(
    "text",
    [
        'Our users\n\n"Password";"User Name";note\nsésame;zoë;x\n;;\n"a,b;c";bob\n',
        "user_id\tpassword\n zoë \tsésame\n# gone\nbob\ta,b;c\nzoë\tsésame",
    ],
)
def test_a_spreadsheets_csv_is_read(text):
    assert [(each.name, each.secret) for each in parse_users(text, "f")] == [
        ("zoë", "sésame"),
        ("bob", "a,b;c"),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ann:hunter2\n", "its -U hashes plain passwords"),
        (f"{PASSWD}ann:hunter2\n", "f:3: the hash is not one of"),
        (f"ann:{NEW[:-8]}\n", "cut short"),
        (f"ann:{NEW.replace('$7$101$', '$7$999999999$')}", "iterations"),
        (f"ann:$argon2id$v=19$m=4000000,t=1,p=1${'A' * 22}${'A' * 43}", "at most m="),
        ("user,password\nann,hunter2\nann,hunter3", "f:3: this user has another password on line 2"),
        ("user,password\nann,hunter2,x", "double quotes"),
        ('user,password\nann,"hunter2\nbob,x', "not closed"),
        ('user,password\nann,"hunter2', "not closed"),
        ("user,password\nann,", "a password is 1 to"),
        ("user_id,password_hash,salt\nann,hunter2,x", "salt"),
        ("user,password\n", "no users"),
    ],
    ids=range(12),
)
def test_a_bad_file_is_refused_without_quoting_a_secret(text, cause):
    with pytest.raises(ConfigError) as refusal:
        parse_users(text, "f")
    assert cause in str(refusal.value) and "hunter" not in str(refusal.value)


@given(
    st.sampled_from([CSV, PASSWD]), st.integers(0, 250), st.integers(0, 9), st.text('":,;$=\n a7') | st.text()
)
def test_any_text_gives_usable_accounts_or_a_printable_error(text, at, cut, inserted):
    at %= len(text)
    try:
        accounts = parse_users(text[:at] + inserted + text[at + cut :], "f")
    except ConfigError as error:
        assert all(problem.isprintable() for problem in error.problems)
    else:
        assert not any(passwords.verify(each.secret, b"wrong") for each in accounts if each.hashed)
