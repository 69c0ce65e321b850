"""Gradio's Python client: the queue, its event stream, an upload and a download."""

import itertools
import uuid
from contextlib import closing
from pathlib import Path

from driver import serve
from gradio_client import Client, handle_file


def session(url):
    note = Path(f"{uuid.uuid4()}.txt")
    client = Client(
        f"{url}/demo/",
        download_files=Path.cwd(),
        analytics_enabled=False,
        # There is no TLS here, and it would load the authorities anew for each request.
        ssl_verify=False,
        httpx_kwargs={"timeout": 120},
    )
    with closing(client):
        for uses in itertools.count(1):
            server, counted = client.predict(api_name="/count").split()
            assert int(counted) == uses, f"{server} counted {counted} of {uses}"
            note.write_text(text := f"{note} {uses}")
            loud = client.predict(handle_file(note), api_name="/shout")
            assert Path(loud).read_text() == text.upper()
            yield server


serve({"files": session})
