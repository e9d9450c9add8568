#!/bin/sh
# Usage: side_by_side.sh TARGET...
# Makes the targets in parallel, after their shared set-up, and prints each log in turn. Fails if any does.
set -u
logs=build/aarch64 jobs='' failed=''
trap 'kill $jobs; exit 1' INT TERM

for target; do
  make --no-print-directory -o board-setup -o arm-python "$target" >"$logs/$target.log" 2>&1 &
  jobs="$jobs $!"
done
echo "Running $*, for some minutes. Their logs are in $logs."
for job in $jobs; do
  wait "$job" || failed="$failed $1"
  echo "---- $1 ----"
  cat "$logs/$1.log"
  shift
done
[ -z "$failed" ] || { echo "Failed:$failed" >&2; exit 1; }
