#!/bin/sh
# Cargo's test runner when test.sh is not started by root. sudo alone would reset PATH.
exec sudo --preserve-env env "PATH=$SECFS_TEST_PATH" "$@"
