"""Spark processes of a test's own, on loopback."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pyspark

ROOT, SPARK = Path(__file__).parents[1], Path(pyspark.__file__).parent


def environment(**more):
    kept = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK", "SPARK", "PYTHONPATH"))
    }
    return (
        kept | {"SPARK_HOME": str(SPARK), "SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_DRIVER_PYTHON": sys.executable} | more
    )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def end(process):
    with suppress(psutil.NoSuchProcess):
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


def events(process):
    for line in process.stdout:
        if line.startswith('{"time"'):
            yield json.loads(line)


@contextmanager
def standalone_cluster(folder, hosts=("127.0.0.1", "127.0.0.1")):
    """The master's address, and a worker of one core for each host."""
    port = free_port()
    address = f"spark://127.0.0.1:{port}"
    with ExitStack() as stack:

        def start(name, kind, host, *arguments):
            log = stack.enter_context(open(folder / f"{name}.log", "w"))
            command = [SPARK / "bin/spark-class", f"org.apache.spark.deploy.{kind}", "--host", host]
            own = environment(SPARK_LOCAL_DIRS=str(folder / f"{name}-disk"), SPARK_DAEMON_MEMORY="256m")
            own["SPARK_DAEMON_JAVA_OPTS"] = "-Dspark.master.rest.enabled=false -XX:TieredStopAtLevel=1"
            own["SPARK_LOCAL_IP"] = host
            process = subprocess.Popen(
                [*command, "--webui-port", str(free_port()), *arguments], env=own, stdout=log, stderr=log
            )
            stack.callback(end, process)
            return process

        start("master", "master.Master", "127.0.0.1", "--port", str(port))
        sizes = ["--cores", "1", "--memory", "1g"]
        workers = [
            start(f"worker{k}", "worker.Worker", host, *sizes, "--work-dir", folder / f"work{k}", address)
            for k, host in enumerate(hosts)
        ]
        yield address, workers
