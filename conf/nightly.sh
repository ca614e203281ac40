#!/usr/bin/env bash
# A scheduled run. In crontab:  30 2 * * *  /opt/linkspark/conf/nightly.sh >>/var/log/linkspark.log 2>&1
cd "$(dirname "$0")/.." || exit 1

fit() {
  spark-submit --properties-file conf/yarn.conf dist/fit.py \
    --config hdfs:///jobs/model.toml --overwrite --log-format json "$@"
}

fit
status=$?
if [ "$status" = 1 ]; then # The cluster failed, not the input: try once more, from the last finished pass.
  sleep 180
  fit --resume
  status=$?
fi
case $status in
  0) ;;
  2) echo "For the statistician: the settings or the input are wrong." ;;
  3) echo "For the statistician: results were written, but the recommended method did not converge." ;;
  *) echo "For the engineer: the job failed twice." ;;
esac
exit "$status"
