# An image for conf/kubernetes.conf. From the repository's root:  docker build -f conf/Dockerfile -t linkspark .
# NOT BUILT by this project's tests.
#
# Spark's own Python images have Python 3.10, which is too old. This takes Spark from one and Python from elsewhere.
ARG SPARK_VERSION=4.0.1
FROM spark:${SPARK_VERSION} AS spark

FROM python:3.11-slim-bookworm
ARG SPARK_VERSION
RUN apt-get update && apt-get install -y --no-install-recommends openjdk-17-jre-headless procps tini \
    && rm -rf /var/lib/apt/lists/* && useradd --system --uid 185 spark
COPY --from=spark --chown=spark /opt/spark /opt/spark
COPY --from=spark /opt/entrypoint.sh /opt/decom.sh /opt/
# Add your storage connector's jars to /opt/spark/jars here.

COPY pyproject.toml README.md LICENSE /opt/linkspark/
COPY linkspark /opt/linkspark/linkspark
COPY jobs /opt/linkspark/jobs
RUN pip install --no-cache-dir "pyspark==${SPARK_VERSION}" /opt/linkspark

ENV SPARK_HOME=/opt/spark
WORKDIR /opt/spark/work-dir
USER 185
ENTRYPOINT ["/opt/entrypoint.sh"]
