"""The S3 of moto on a port of the loopback, for tests: python3 s3-server.py PORT

`moto_server` finds out anew for each request which of moto's services it is for, by looking at some
170 folders while it holds a lock. On a busy machine that takes far longer than the answer.
"""

import sys

from moto.server import create_backend_app
from werkzeug.serving import run_simple

run_simple("127.0.0.1", int(sys.argv[1]), create_backend_app("s3"), threaded=True)
