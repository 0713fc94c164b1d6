#!/usr/bin/env bash
# Runs a suite for test.sh, and prints its output in one piece, so that others can run beside it.
#
#   scripts/run-suite.sh FOLDER NAME COMMAND_LINE
#
# Meanwhile the output goes to FOLDER/NAME.log. A suite that fails is added to FOLDER/failed.
set -euo pipefail
folder=$1 name=$2 log=$1/$2.log outcome='was interrupted'

# After an interruption, the folder may be gone before the report.
: >"$log"
exec 8<"$log" 9>>"$folder/failed"

report() {
    flock 9
    printf '\n=== %s %s after %d s\n' "$name" "$outcome" $SECONDS
    cat <&8
    [ "$outcome" = passed ] || echo "$name" >&9
}

trap report EXIT
echo "=== $name has started"
if bash -c "$3" >>"$log" 2>&1 8<&- 9>&-; then outcome=passed; else outcome=FAILED; fi
