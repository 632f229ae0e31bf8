"""Python's openai against the server that run.mjs names in the environment."""

import os
import unittest
from typing import Literal

from openai import BadRequestError, OpenAI
from openai.types.responses import Response
from pydantic import BaseModel

assert os.environ.get("OPENAI_BASE_URL", "").startswith("http://127.0.0.1:"), "start this file with run.mjs"

REQUEST = {"model": "gpt-5", "input": "Name the capital of France."}


class Answer(BaseModel):
    capital: Literal["Paris", "Rome", "Madrid"]


class Responses(unittest.TestCase):
    def setUp(self):
        self.responses = self.enterContext(OpenAI()).responses

    def test_create(self):
        raw = self.responses.with_raw_response.create(**REQUEST)
        # The client itself does not check an answer against its types.
        self.assertIn("Paris", Response.model_validate_json(raw.text).output_text)

    def test_stream(self):
        with self.responses.stream(**REQUEST) as stream:
            text = "".join(event.delta for event in stream if event.type == "response.output_text.delta")
            self.assertEqual(stream.get_final_response().output_text, text)
        self.assertEqual(text, self.responses.create(**REQUEST).output_text)

    def test_parse(self):
        self.assertEqual(self.responses.parse(**REQUEST, text_format=Answer).output_parsed, Answer(capital="Paris"))

    def test_error(self):
        with self.assertRaises(BadRequestError) as refused:
            self.responses.create(**REQUEST, previous_response_id="resp_unknown")
        self.assertEqual(refused.exception.code, "previous_response_not_found")
