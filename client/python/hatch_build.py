"""Generates the package `trunkline.v1` from the `.proto` files, whenever this one is built."""

import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Generate(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source, protos = Path(self.root, "src"), Path(self.root, "../../proto")
        # A source distribution has the generated files, and not what they come from.
        if protos.is_dir():
            outputs = [f"--{kind}_out={source}" for kind in ("python", "pyi", "grpc_python")]
            files = [str(path.relative_to(protos)) for path in protos.glob("trunkline/v1/*.proto")]
            command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", *outputs, *files]
            subprocess.run(command, cwd=protos, check=True)
            (source / "trunkline/v1/__init__.py").write_text('"""The gRPC API."""\n')
