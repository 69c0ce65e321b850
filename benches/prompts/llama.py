"""The `openai` client, through Ringbolt, to two llama.cpp servers. Prints the cached tokens that they report."""

import argparse
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import routers
from openai import OpenAI
from openai.types.chat import ChatCompletionMessageParam
from processes import LOAD_CORE, PROXY_CORE, free_ports, running

TOPICS, TURNS = ["rivers", "bread", "chess", "owls", "glass", "trains"], 4
SYSTEM = "You are a patient teacher. Answer in one short sentence, in plain words, and admit what you do not know. " * 4


def converse(port: int) -> str:
    client = OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key="unused")
    system: ChatCompletionMessageParam = {"role": "system", "content": SYSTEM}
    # Ringbolt takes a system prompt for shared once it has seen it go on in four ways.
    for number in range(4):
        client.chat.completions.create(
            model="model", messages=[system, {"role": "user", "content": str(number)}], max_tokens=1
        )

    chats = {topic: [system] for topic in TOPICS}
    servers: dict[str, set[str]] = {topic: set() for topic in TOPICS}
    cached = prompted = 0
    for turn in range(TURNS):
        for topic, messages in chats.items():
            messages.append(
                {"role": "user", "content": f"I am writing about {topic}. " * (1 if turn else 20) + "Tell me a fact."}
            )
            stream = client.chat.completions.create(
                model="model",
                messages=messages,
                max_tokens=8,
                temperature=0,
                stream=True,
                stream_options={"include_usage": True},
            )
            chunks = list(stream)
            messages.append(
                {
                    "role": "assistant",
                    "content": "".join(it.delta.content or "" for chunk in chunks for it in chunk.choices),
                }
            )
            servers[topic].add(stream.response.headers["ringbolt-backend"])
            usage = chunks[-1].usage
            if not usage or not usage.prompt_tokens_details:
                raise SystemExit("error: this llama-server does not report cached tokens")
            if turn:
                cached += usage.prompt_tokens_details.cached_tokens or 0
                prompted += usage.prompt_tokens
    stayed = sum(len(it) == 1 for it in servers.values())
    used = len(set.union(*servers.values()))
    return f"{stayed} of {len(TOPICS)} conversations stayed, {used} servers were used, and {cached} of {prompted} tokens in later turns were cached"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a chat model in GGUF")
    parser.add_argument("--server", default="llama-server")
    parser.add_argument("--binary", type=Path, default="target/release/ringbolt")
    options = parser.parse_args()
    for name in ["ringbolt", "least-loaded"]:
        with ExitStack() as stack:
            folder, ports = stack.enter_context(tempfile.TemporaryDirectory()), free_ports(2)
            for core, port in zip([PROXY_CORE, LOAD_CORE], ports, strict=True):
                command = [
                    options.server,
                    "--model",
                    options.model,
                    *f"--host 127.0.0.1 --port {port} --threads 1 --ctx-size 4096".split(),
                ]
                stack.enter_context(
                    running(core, command, Path(folder, str(port)), partial(routers.get_json, port, "/health"))
                )
            port, _ = stack.enter_context(
                routers.ringbolt(options.binary, routers.POOLS[name] | {"expose_backend": True}, ports)
            )
            print(f"{name}: {converse(port)}", flush=True)


if __name__ == "__main__":
    main()
