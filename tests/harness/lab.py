"""Starts processes, and ends every one of them."""

import contextlib
import itertools

from tests.harness.instances import Clusters, Instance, default_binary
from tests.harness.ports import free_port
from tests.harness.programs import BIN, Program, Server
from tests.harness.proxy import Proxy


class Lab(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self._numbers = itertools.count()

    def _path(self, kind):
        return self.folder / f"{kind}-{next(self._numbers)}"

    def _launch(self, *options, binary=None, password=None):
        instance = Instance(
            binary or default_binary(), free_port(), self._path("redis"), *options, password=password
        )
        instance.start()
        self.callback(instance.kill)
        return instance

    def instance(self, *options, **more):
        instance = self._launch(*options, **more)
        instance.wait_until_ready()
        return instance

    def clusters(self, *sizes, options=(), **more):
        """`clusters(2, 1)` is a cluster of two instances and a cluster of one."""
        clusters = Clusters([self._launch(*options, **more) for _ in range(size)] for size in sizes)
        for instance in clusters.instances:
            instance.wait_until_ready()
        return clusters

    def proxy(self, instance):
        proxy = Proxy(free_port(), instance.port)
        self.callback(proxy.stop)
        return proxy

    def program(self, *arguments, program="roshi", env=None):
        """`program` is one of our commands, or an absolute path."""
        started = Program([BIN / program, *arguments], self._path("log"), env)
        self.callback(started.kill)
        return started

    def http_program(self, *arguments, port, program="roshi", env=None, verify=False):
        """Starts something that will answer on a port. `verify` is an SSL context, for HTTPS."""
        url = f"{'https' if verify else 'http'}://127.0.0.1:{port}"
        server = Server([BIN / program, *arguments], self._path("log"), url, env, verify)
        self.callback(server.kill)
        return server

    def server(self, farm, *arguments, workers=1, **more):
        """`roshi serve --init`, once it answers. A `--no-init` among the arguments wins."""
        port = free_port()
        command = ("serve", "--init", "--redis", farm, "--port", port, "--workers", workers, *arguments)
        return self.http_program(*command, port=port, **more).wait_until_serving()
