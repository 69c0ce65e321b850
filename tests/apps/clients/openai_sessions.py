"""Holds conversations in each of OpenAI's APIs, and prints the server of each turn."""

import json
import sys

from openai import OpenAI

client = OpenAI(base_url=sys.argv[1].rstrip("/") + "/v1", api_key="unused", max_retries=0)
SYSTEM = "Be kind, and r\u00e9sum\u00e9 what was said.\n" * 100
TOOLS = [{"type": "function", "function": {"name": "look", "description": SYSTEM}}]


def said(user, turns):
    return [{"role": "user", "content": f"{user} says {turn}"} for turn in range(turns)]


def chat(user):
    for turns in (1, 2, 3):
        messages = [{"role": "system", "content": SYSTEM}, *said(user, turns)]
        yield client.chat.completions.create(model="m", messages=messages).model


def tools(user):
    image = {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{user}"}}
    call = {"id": "1", "type": "function", "function": {"name": "look", "arguments": "{}"}}
    messages = [
        {"role": "user", "content": [image, {"type": "text", "text": "What is this?"}]},
        {"role": "assistant", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "1", "content": "A ring."},
    ]
    for turns in (1, 3):
        yield client.chat.completions.create(model="m", messages=messages[:turns], tools=TOOLS).model


def completions(user):
    for turns in (1, 2, 3):
        yield client.completions.create(model="m", prompt=SYSTEM + f"{user} says more. " * 30 * turns).model


def responses(user):
    for items in (f"{user} says 0", said(user, 2)):
        yield client.responses.create(model="m", instructions=SYSTEM, input=items).model


def stored(user):
    response = client.responses.create(model="m", input=f"{user} begins")
    yield response.model
    response = client.responses.create(model="m", input="Go on.", previous_response_id=response.id)
    yield response.model
    yield client.responses.retrieve(response.id).model


def streams(user):
    with client.chat.completions.create(model="m", messages=said(user, 1), stream=True) as stream:
        yield next(stream).model
    with client.responses.create(model="m", input=said(user, 1), stream=True) as stream:
        yield client.responses.retrieve(next(stream).response.id).model


seen = {}
for api in (chat, tools, completions, responses, stored, streams):
    # The first ones show each balancer what is shared.
    for user in range(0 if api in (stored, streams) else 12):
        next(api(f"early-{user}"))
    seen[api.__name__] = [list(api(user)) for user in range(10)]
seen["unprompted"] = [client.embeddings.create(model="m", input="A ring.").model for _ in range(20)]
print(json.dumps(seen), flush=True)
# An exit would end the streams whether or not closing them had.
sys.stdin.read()
