#!/usr/bin/env bash
# A scheduled run. In crontab:  30 2 * * *  /opt/linkspark/conf/nightly.sh >>/var/log/linkspark.log 2>&1
cd "$(dirname "$0")/.." || exit 1

# cron gives a bare environment. Set SPARK_HOME here if the cluster has a Spark of its own.
export PATH="${SPARK_HOME:+$SPARK_HOME/bin:}${PATH:-/usr/bin:/bin}:/usr/local/bin:$PWD/.venv/bin"
export PYSPARK_DRIVER_PYTHON=${PYSPARK_DRIVER_PYTHON:-$PWD/.venv/bin/python}
export HADOOP_CONF_DIR=${HADOOP_CONF_DIR:-/etc/hadoop/conf}
if ! command -v spark-submit >/dev/null; then
  echo "For the engineer: spark-submit is not on the PATH. Set SPARK_HOME in $0."
  exit 1
fi

fit() {
  spark-submit --properties-file conf/yarn.conf dist/fit.py \
    --config hdfs:///jobs/model.toml --overwrite --log-format json "$@"
}

fit
status=$?
case $status in
  0 | 2 | 3) ;;
  *) # The cluster failed (1) or the driver was killed (128 and above): once more, from the last finished pass.
    echo "The first try ended with status $status. Trying again."
    sleep "${RETRY_SECONDS:-180}"
    fit --resume
    status=$?
    ;;
esac
case $status in
  0) ;;
  2) echo "For the statistician: the settings or the input are wrong." ;;
  3) echo "For the statistician: results were written, but the recommended method did not converge." ;;
  *) echo "For the engineer: the job failed twice, the second time with status $status." ;;
esac
exit "$status"
