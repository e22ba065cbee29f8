"""Prints a sample request, as "METHOD PATH", for each route that Synapse registers.

A tilde stands where the pattern takes any character.
Takes a configuration file. Every experimental feature that needs no settings is turned on.
"""

import itertools
import os
import re
import sys
import tempfile
from pathlib import Path

import yaml
from synapse.app import homeserver
from synapse.config import experimental
from synapse.http.server import JsonResource
from twisted.internet import reactor

try:
    from re import _parser as parser
except ImportError:
    import sre_parse as parser

SAMPLES = {"room_id": "!room:x", "room_identifier": "!room:x", "context": "!room:x"}
routes = set()


def spellings(items, names):
    """Every path that a pattern allows, with one sample for each free part."""
    parts = []
    for operation, argument in items:
        match operation.name:
            case "LITERAL":
                parts.append([chr(argument)])
            case "ANY":
                parts.append(["~"])
            case "BRANCH":
                parts.append([path for branch in argument[1] for path in spellings(branch, names)])
            case "SUBPATTERN" if names.get(argument[0]) in SAMPLES:
                parts.append([SAMPLES[names[argument[0]]]])
            case "SUBPATTERN":
                parts.append(spellings(argument[3], names))
            case "MAX_REPEAT" if argument[1] == 1:
                parts.append(["", *spellings(argument[2], names)])
            case "MAX_REPEAT":
                parts.append(["x"])
            case "IN":
                parts.append([chr(value) for kind, value in argument if kind.name == "LITERAL"])
            case "AT":
                pass
            case other:
                raise ValueError(f"cannot expand {other}")
    return ["".join(path) for path in itertools.product(*parts)]


def record(self, method, patterns, *rest):
    for pattern in patterns:
        names = {number: name for name, number in pattern.groupindex.items()}
        routes.update(f"{method} {path}" for path in spellings(parser.parse(pattern.pattern), names))


def finish():
    if not any("/federation/" in route for route in routes):
        return reactor.callLater(0.2, finish)
    print("\n".join(sorted(routes)), file=sys.__stdout__, flush=True)
    os._exit(0)


config = yaml.safe_load(Path(sys.argv[1]).read_text())
flags = re.findall(r'"(msc\d+\w*_enabled)"', Path(experimental.__file__).read_text())
config["experimental_features"] = {it: True for it in flags if not re.match("msc(4108|4388)", it)}
config["experimental_features"]["msc2697_enabled"] = False
with tempfile.NamedTemporaryFile("w", dir=Path(sys.argv[1]).parent, delete=False) as file:
    yaml.safe_dump(config, file)
sys.argv[1:] = ["-c", file.name]
JsonResource.register_paths = record
reactor.callLater(0.2, finish)
homeserver.main()
