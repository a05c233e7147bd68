"""The parts of the bridge that differ on Windows, tested with that system's rules for paths and exit statuses."""

import ntpath
import socket
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pytest

from simstudy.base import file_states
from simstudy.errors import FitError
from simstudy.r_bridge.channel import Channel
from simstudy.r_bridge.rscript import windows_homes
from simstudy.r_bridge.session import exit_error
from tests.helpers import config, run


def test_a_file_on_another_drive_keeps_its_full_path(monkeypatch):
    monkeypatch.setattr(file_states, "os", SimpleNamespace(path=ntpath, sep="\\"))
    folder = PureWindowsPath("C:/study/R")
    assert file_states.entry_of("C:/study/data/a.csv", folder) == "../data/a.csv"
    assert file_states.entry_of("D:\\data\\a.csv", folder) == "D:/data/a.csv"


def test_a_crash_on_windows_is_called_a_crash():
    error = exit_error(0xC0000005, b"fitting\r\n")
    assert (type(error), str(error)) == (FitError, "R crashed (status 0xC0000005). Its last output was: fitting")


def test_the_newest_r_in_program_files_is_found(monkeypatch):
    for version in ("4.9.1", "4.10.0"):
        Path("R", f"R-{version}").mkdir(parents=True)
    monkeypatch.setenv("ProgramFiles", str(Path.cwd()))
    monkeypatch.delenv("LOCALAPPDATA", raising=False)
    assert [home.name for home in windows_homes()] == ["R-4.10.0", "R-4.9.1"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_script_may_have_the_encodings_line_ends_and_folder_names_of_windows(register, encoding):
    folder = Path("Meine Schätzer (2) & mehr")
    folder.mkdir()
    (folder / "zahl.R").write_bytes(b"k <- 1\r\n")
    code = 'source("zahl.R")\r\nf <- function(s, p) data.frame(domain = levels(s$domain), total = k + nchar("Öl"))\r\n'
    (folder / "ö.R").write_bytes(code.encode(encoding))
    results = run(config(register, {"method": "r", "file": folder / "ö.R", "function": "f"}, replicates=1))
    assert set(results.estimates["estimate"]) == {3}


def test_the_channel_ignores_a_client_without_its_token():
    channel = Channel()
    with socket.create_connection(("127.0.0.1", channel.port)) as client:
        client.sendall(b"0" * len(channel.token) + bytes(8))
        assert channel.receive(5, lambda: False) is None
    channel.close()
