"""A Gradio app with state, a generator and files, mounted under /demo."""

import os
from pathlib import Path

os.environ.setdefault("GRADIO_TEMP_DIR", os.environ["FOLDER"])

import gradio as gr
import uvicorn
from fastapi import FastAPI

NAME = os.environ["NAME"]


def count(uses):
    yield "working", uses
    yield f"{NAME} {uses + 1}", uses + 1


def shout(file):
    loud = Path(f"{Path(file).stem}.loud")
    loud.write_text(Path(file).read_text().upper())
    return str(loud)


with gr.Blocks() as demo:
    uses, text, file = gr.State(0), gr.Textbox(), gr.File()
    gr.Button().click(count, uses, [text, uses], concurrency_limit=None)
    gr.Button().click(shout, file, file, concurrency_limit=None)
    gr.Button().click(lambda: NAME, None, text, api_name="name", concurrency_limit=None)

app = gr.mount_gradio_app(FastAPI(), demo, "/demo", root_path="/demo", ssr_mode=False)
uvicorn.run(app, port=int(os.environ["PORT"]), log_level="warning")
