"""A tus server that has the concatenation extension, which @tus/server lacks."""

import os

import uvicorn
from fastapi import FastAPI
from tuspyserver import create_tus_router

app = FastAPI()
app.include_router(create_tus_router(files_dir=os.environ["FOLDER"]))
uvicorn.run(app, port=int(os.environ["PORT"]), log_level="warning")
