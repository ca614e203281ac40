"""Runs Python against an imitation of a managed Spark service. Usage: python managed_spark.py ARGUMENTS FOR PYTHON

A real Connect server runs on loopback, in a process of its own, so the client has no JVM and no SparkContext.
A proxy in front of it refuses the cache, checkpoints, lists of input files, and all but a few of Spark's settings.
"""

import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import grpc
from pyspark.sql.connect import proto
from standalone import ROOT, SPARK, end, environment, free_port

HOST = "127.0.0.1"
START_SECONDS = 180
OPTIONS = [("grpc.max_send_message_length", -1), ("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]
REFUSED_ANALYSES = {"persist", "unpersist", "get_storage_level", "input_files"}
HIDDEN_SETTINGS = ("spark.sql.files.", "spark.sql.adaptive.", "spark.sql.execution.arrow.max")
"""PySpark's own client reads others, so those stay readable."""


@contextmanager
def connect_server():
    port = free_port()
    conf = {"connect.grpc.binding.address": HOST, "connect.grpc.binding.port": port, "ui.enabled": "false"}
    conf |= {"driver.host": HOST, "sql.session.timeZone": "UTC", "log.level": "OFF"}
    command = [SPARK / "bin/spark-submit", "--master=local[2]", "--driver-memory=2g"]
    command += [part for key, value in conf.items() for part in ("--conf", f"spark.{key}={value}")]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    own = environment(PYSPARK_PYTHON=sys.executable, PYTHONPATH=str(ROOT), OPENBLAS_NUM_THREADS="1")
    with tempfile.TemporaryDirectory() as folder:
        server = subprocess.Popen(command, cwd=folder, env=own | {"SPARK_LOCAL_DIRS": folder})
        try:
            deadline = time.monotonic() + START_SECONDS
            while not listens(port):
                assert server.poll() is None and time.monotonic() < deadline, "The Connect server did not start."
                time.sleep(0.5)
            yield f"{HOST}:{port}"
        finally:
            end(server)


def listens(port):
    with suppress(OSError), socket.create_connection((HOST, port), timeout=1):
        return True
    return False


def refused_part(method, message):
    """What in a request the service does not support, if anything."""
    if method == "AnalyzePlan":
        asked = proto.AnalyzePlanRequest.FromString(message).WhichOneof("analyze")
        return asked if asked in REFUSED_ANALYSES else None
    if method == "ExecutePlan":
        command = proto.ExecutePlanRequest.FromString(message).plan.command
        return "checkpoint" if command.HasField("checkpoint_command") else None
    if method == "Config":
        operation = proto.ConfigRequest.FromString(message).operation
        if operation.HasField("set") or any(hidden in str(operation) for hidden in HIDDEN_SETTINGS):
            return "setting"
    return None


class Proxy(grpc.GenericRpcHandler):
    def __init__(self, channel):
        self.channel, self.refusals = channel, Counter()

    def service(self, call):
        def forward(requests, context):
            messages = list(requests)
            if part := refused_part(call.method.rpartition("/")[2], messages[0]):
                self.refusals[part] += 1
                context.abort(grpc.StatusCode.UNIMPLEMENTED, f"[NOT_SUPPORTED] {part} is not supported here.")
            try:
                yield from self.channel.stream_stream(call.method)(iter(messages))
            except grpc.RpcError as error:
                context.set_trailing_metadata(error.trailing_metadata())
                context.abort(error.code(), error.details())

        # On the wire, a single message is a stream of one.
        return grpc.stream_stream_rpc_method_handler(forward)


def main():
    with connect_server() as address, grpc.insecure_channel(address, OPTIONS) as channel:
        proxy = Proxy(channel)
        front = grpc.server(ThreadPoolExecutor(16), [proxy], options=OPTIONS)
        port = front.add_insecure_port(f"{HOST}:0")
        front.start()
        own = environment(SPARK_REMOTE=f"sc://{HOST}:{port}", PYTHONPATH=str(ROOT))
        status = subprocess.run([sys.executable, *sys.argv[1:]], env=own).returncode
        front.stop(None)
    print(f"Refused: {dict(proxy.refusals)}")
    return status or ("Nothing asked for the cache, so nothing was tested." if not proxy.refusals["persist"] else 0)


if __name__ == "__main__":
    sys.exit(main())
