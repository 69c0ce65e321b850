"""Holds sessions for `support/python.js`: a question and an answer are each a line of JSON."""

import json
import sys
import threading
import traceback
from collections.abc import Callable, Iterator

# A session is a generator. Each step uses it, and yields the name of the server that answered.
Session = Iterator[str]


def serve(kinds: dict[str, Callable[[str], Session]]) -> None:
    answers, sys.stdout = sys.stdout, sys.stderr
    sessions = {}
    writing = threading.Lock()

    def act(question):
        if "kind" in question:
            sessions[question["call"]] = kinds[question["kind"]](question["url"])
            return question["call"]
        session = sessions[question["session"]]
        return session.close() if "end" in question else next(session)

    def answer(question):
        try:
            outcome = {"result": act(question)}
        except BaseException:  # noqa: BLE001 - the test judges it
            outcome = {"error": traceback.format_exc()}
        with writing:
            print(
                json.dumps({"call": question["call"]} | outcome),
                file=answers,
                flush=True,
            )

    for line in sys.stdin:
        threading.Thread(target=answer, args=[json.loads(line)], daemon=True).start()
