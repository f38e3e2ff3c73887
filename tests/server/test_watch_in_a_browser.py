"""Chromium's `EventSource` behind nginx, and the journal on the live page."""

import shutil
import signal

import pytest

from roshi import Client
from tests.harness.browser import chromium
from tests.harness.ports import free_port
from tests.harness.waiting import until

NGINX = shutil.which("nginx") or shutil.which("/usr/sbin/nginx")
_CONFIGURATION = """
daemon off; master_process off; pid nginx.pid; events {}
http {
  access_log off;
  client_body_temp_path body; proxy_temp_path proxy;
  fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
  upstream roshi { server %s; server %s backup; }
  server {
    listen 127.0.0.1:%d;
    location = /app { default_type text/html; return 200 "<title>app</title>"; }
    location / { proxy_pass http://roshi; }
  }
}
"""
_WATCH = """
window.seen = new Set();
const source = new EventSource('/v1/watch?key=k');
source.addEventListener('insert', event => seen.add(JSON.parse(event.data).member));
for (const name of ['ready', 'reset']) source.addEventListener(name, () => seen.add(name));
"""


@pytest.mark.skipif(not NGINX, reason="needs nginx")
def test_an_event_source_gets_changes_and_resumes_after_its_server_is_killed(lab, tmp_path):
    farm, port = lab.clusters(1, 1, 1), free_port()
    first, second = servers = lab.server(farm, "--no-auth"), lab.server(farm, "--no-auth")
    addresses = (server.url.removeprefix("http://") for server in servers)
    (path := tmp_path / "nginx.conf").write_text(_CONFIGURATION % (*addresses, port))
    nginx = lab.http_program("-p", tmp_path, "-c", path, "-e", "stderr", program=NGINX, port=port)
    with chromium() as page, Client(second.url) as client:

        def sees(*expected):
            until(lambda: page.execute_script("return [...seen]") == list(expected))

        page.get(f"{nginx.wait_until_serving().url}/app")
        page.execute_script(_WATCH)
        sees("ready")
        client.insert([("k", 1, "live")])
        sees("ready", "live")
        nginx.process.send_signal(signal.SIGSTOP)  # so the browser cannot be back before the write
        first.kill()
        client.insert([("k", 2, "missed")])
        nginx.process.send_signal(signal.SIGCONT)
        sees("ready", "live", "missed")

        page.get(f"{second.url}/ui")
        until(lambda: "has all changes since" in page.execute_script("return document.body.textContent"))
