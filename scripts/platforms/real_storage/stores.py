"""An HDFS and an imitation of S3, on loopback, with just enough of a client to put files in and take them out."""

import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import boto3
import psutil
from botocore.config import Config

HOST = "127.0.0.1"
JARS = Path(os.environ["STORAGE_JARS"])
BLOCK_BYTES = 1 << 20
"""The least that HDFS allows, so that a small file has several blocks."""
START_SECONDS = 180
LOG_TO_STDERR = """log4j.rootLogger=INFO,err
log4j.appender.err=org.apache.log4j.ConsoleAppender
log4j.appender.err.target=System.err
log4j.appender.err.layout=org.apache.log4j.SimpleLayout
"""

# Nothing may look for real credentials, on disk or at a cloud's metadata address.
os.environ.pop("AWS_PROFILE", None)
os.environ |= {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_REGION": "us-east-1",
    "AWS_DEFAULT_REGION": "us-east-1",
}


def free_port():
    with socket.create_server((HOST, 0)) as server:
        return server.getsockname()[1]


def kill(process):
    with suppress(psutil.NoSuchProcess):
        for member in [process, *psutil.Process(process.pid).children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


class Store:
    def __init__(self, home):
        self.home, self.servers = home, []

    def serve(self, name, command, port):
        with open(self.home / f"{name}.log", "w") as log:
            self.servers.append(server := subprocess.Popen(command, stdout=log, stderr=log, cwd=self.home))
        deadline = time.monotonic() + START_SECONDS
        while server.poll() is None and time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection((HOST, port), timeout=1):
                return
            time.sleep(0.5)
        raise RuntimeError(f"The {name} did not start. See {log.name}.")

    def stop(self):
        while self.servers:
            kill(self.servers.pop())


class Hdfs(Store):
    def start(self):
        name_port, data_port = free_port(), free_port()
        self.root = f"hdfs://{HOST}:{name_port}"
        self.spark_conf = {"spark.hadoop.fs.defaultFS": self.root, "spark.hadoop.dfs.replication": 1}
        # Give up at once on a lost block or a stopped server.
        self.spark_conf |= {"spark.hadoop.dfs.client.retry.window.base": 10}
        self.spark_conf |= {"spark.hadoop.ipc.client.connect.max.retries": 1}
        site = {
            "fs.defaultFS": self.root,
            "hadoop.tmp.dir": self.home / "disk",
            "dfs.replication": 1,
            "dfs.blocksize": BLOCK_BYTES,
            "dfs.webhdfs.enabled": "false",  # Its libraries are not among the jars.
            "dfs.namenode.http-address": f"{HOST}:0",
            "dfs.datanode.hostname": HOST,
            "dfs.datanode.address": f"{HOST}:{data_port}",
            "dfs.datanode.http.address": f"{HOST}:0",
            "dfs.datanode.ipc.address": f"{HOST}:0",
        }
        properties = "".join(f"<property><name>{k}</name><value>{v}</value></property>" for k, v in site.items())
        for name in ("core-site.xml", "hdfs-site.xml"):
            (self.home / name).write_text(f"<configuration>{properties}</configuration>")
        (self.home / "log4j.properties").write_text(LOG_TO_STDERR)
        for name in ("hdfs", "datanode", "static"):  # The servers insist on web pages, even empty ones.
            (self.home / "webapps" / name).mkdir(parents=True)
        self._run("hdfs.server.namenode.NameNode", "-format")
        self.serve("namenode", self._java("hdfs.server.namenode.NameNode"), name_port)
        self.serve("datanode", self._java("hdfs.server.datanode.DataNode"), data_port)
        deadline = time.monotonic() + START_SECONDS
        while "Live datanodes (1)" not in self._run("hdfs.tools.DFSAdmin", "-report"):
            assert time.monotonic() < deadline, "The datanode did not register."

    def _java(self, name, *arguments):
        options = ["-Xmx400m", "-XX:TieredStopAtLevel=1", "-cp", f"{self.home}:{JARS}/hdfs/*"]
        return ["java", *options, f"org.apache.hadoop.{name}", *map(str, arguments)]

    def _run(self, *command):
        run = subprocess.run(self._java(*command), capture_output=True, text=True, cwd=self.home)
        assert run.returncode == 0, run.stderr
        return run.stdout

    def put(self, folder, path):
        self._run("fs.FsShell", "-mkdir", "-p", os.path.dirname(path))
        self._run("fs.FsShell", "-put", folder, path)

    def get(self, path, folder):
        self._run("fs.FsShell", "-get", path, folder)

    def lose_block(self, content):
        (block,) = (file for file in self.home.glob("disk/dfs/data/**/blk_*") if file.read_bytes() == content)
        block.unlink()


class S3(Store):
    BUCKET = "statistics"

    def start(self):
        port = free_port()
        endpoint = f"http://{HOST}:{port}"
        self.root = f"s3a://{self.BUCKET}"
        connector = {
            "endpoint": endpoint,
            "endpoint.region": "us-east-1",
            "path.style.access": "true",
            "connection.ssl.enabled": "false",
            "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
            "access.key": "dummy",
            "secret.key": "dummy",
            "buffer.dir": self.home / "buffer",
        }
        self.spark_conf = {f"spark.hadoop.fs.s3a.{key}": value for key, value in connector.items()}
        self.spark_conf["spark.driver.extraClassPath"] = f"{JARS}/s3/*"
        self.spark_conf["spark.driver.extraJavaOptions"] = "-Dcom.amazonaws.sdk.disableEc2Metadata=true"
        self.serve("moto", [sys.executable, "-m", "moto.server", "--host", HOST, "--port", str(port)], port)
        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}
        by_path = Config(s3={"addressing_style": "path"}, proxies={})
        self._bucket = boto3.resource("s3", endpoint_url=endpoint, config=by_path, **keys).Bucket(self.BUCKET)
        self._bucket.create()

    def put(self, folder, path):
        for file in filter(Path.is_file, folder.rglob("*")):
            self._bucket.put_object(Key=f"{path[1:]}/{file.relative_to(folder)}", Body=file.read_bytes())

    def get(self, path, folder):
        for found in self._bucket.objects.filter(Prefix=f"{path[1:]}/"):
            if not found.key.endswith("/"):
                file = folder / found.key[len(path) :]
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(found.get()["Body"].read())
