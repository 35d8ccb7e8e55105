"""Downloads of models, from a stand-in for the hub on loopback."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from huggingface_hub import constants

from bench import BenchError
from bench.data.text import TextInputs
from bench.recipe import Recipe
from bench.support import hub
from bench.training.models.build import check_backbone
from bench.training.models.catalogue import settle
from tests.helpers.media import forget_models, sentence_table
from tests.tiny_models import tiny_bert

NAME = "someone/tiny"


class Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.server.asked.append(self.path)
        repository, _, name = self.path.removeprefix("/").partition("/resolve/main/")
        path = self.server.folder / name
        if self.server.status or repository != NAME or not path.is_file():
            self.send_error(self.server.status or (404 if repository == NAME else 401))
            return None
        content = path.read_bytes()
        self.send_response(200)
        self.send_header("X-Repo-Commit", "1" * 40)
        self.send_header("ETag", hashlib.sha256(content).hexdigest())
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        return self.server.damage.get(name, bytes)(content)

    def do_GET(self):
        self.wfile.write(self.do_HEAD() or b"")

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(empty_cache, tmp_path, monkeypatch):
    from transformers import AutoTokenizer

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.folder, server.asked, server.damage, server.status = (
        tiny_bert(tmp_path / "bert"),
        [],
        {},
        0,
    )
    AutoTokenizer.from_pretrained(server.folder).save_pretrained(server.folder)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}"
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(constants, "ENDPOINT", url)
    template = url + "/{repo_id}/resolve/{revision}/{filename}"
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    yield server
    server.shutdown()
    server.server_close()


def load(model=NAME):
    forget_models()
    return check_backbone(settle(Recipe(model=model), "text"), TextInputs(["the cat"]), 2)[0]


def test_a_cache_with_only_the_configuration_is_completed(server):
    hub.required_file(NAME, "config.json")
    assert load() == 8


def test_a_node_never_asks_for_what_planning_fetched(server):
    load()
    forget_models()
    server.asked.clear()
    check_backbone(Recipe(model=NAME, pooling="cls"), TextInputs(["the cat"]), 2)
    assert server.asked == []


def test_an_unknown_name_is_refused_before_any_run(server, bench, tmp_path):
    run = ("run", "--datasets", sentence_table(tmp_path), "--set", "data.text=text")
    assert "has no such model" in bench.refuses(*run, "stage1.model=someone/else")
    assert "neither a folder nor a name" in bench.refuses(*run, "stage1.model=a/b/c")
    assert not bench.out.exists()


@pytest.mark.parametrize("status", [403, 503])
def test_an_unreachable_hub_is_named_and_the_next_try_works(server, status):
    server.status = status
    with pytest.raises(BenchError, match=rf"cannot be reached.*{status}.*stage1\.model=FOLDER"):
        load()
    server.status = 0
    assert load() == 8


@pytest.mark.parametrize("name", ["config.json", "model.safetensors", "tokenizer.json"])
def test_a_damaged_download_is_not_kept(server, name):
    server.damage[name] = lambda content: content[:-1] + b"?"
    with pytest.raises(BenchError, match=f"download of {name} .* failed"):
        load()
    server.damage.clear()
    assert load() == 8


@pytest.mark.parametrize("name", ["config.json", "model.safetensors", "tokenizer.json"])
def test_a_truncated_file_in_the_cache_is_fetched_again(server, name):
    load()
    path = hub.required_file(NAME, name)
    path.write_bytes(path.read_bytes()[:100])
    assert load() == 8
    assert path.read_bytes() == (server.folder / name).read_bytes()
