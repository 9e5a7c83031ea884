"""Writes docs/schemas/ from the message classes."""

import json
import re
from pathlib import Path

from fusionbed.protocol.messages import Message

FOLDER = Path(__file__).resolve().parents[2] / "docs" / "schemas"


def schemas():
    return {
        re.sub(r"(?<=[a-z])(?=[A-Z])", "-", kind.__name__).lower() + ".json": kind.model_json_schema()
        for kind in Message.__subclasses__()
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, schema in schemas().items():
        (FOLDER / name).write_text(json.dumps(schema, indent=2, ensure_ascii=False) + "\n", "utf-8")
