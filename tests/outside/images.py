"""Images that need no registry: they are made of this machine's programs and libraries."""

import contextlib
import os
import re
import shutil
import subprocess
import tarfile
import tempfile
import uuid

from cluster import BINARY

PATH = "/usr/local/bin:/usr/bin:/bin"


def run(*words, **terms):
    terms.setdefault("stderr", subprocess.PIPE)
    done = subprocess.run(words, stdout=subprocess.PIPE, text=True, timeout=300, **terms)
    assert done.returncode == 0, done.stdout + (done.stderr or "")
    return done.stdout


@contextlib.contextmanager
def base_image(*tools):
    """Gives the name of an image that has those programs, and the libraries that ours needs."""
    name = f"trunkline-test-{uuid.uuid4().hex[:8]}"
    programs = [shutil.which(tool, path=f"{PATH}:/usr/sbin:/sbin") for tool in tools]
    with tempfile.NamedTemporaryFile() as archive:
        with tarfile.open(archive.name, "w", dereference=True) as base:
            for path in set(re.findall(r"(/\S+) \(0x", run("ldd", BINARY, *programs))):
                base.add(path)
            for path in programs:
                base.add(path, f"bin/{os.path.basename(path)}")
        run("docker", "import", "-c", f"ENV PATH={PATH}", archive.name, name)
    try:
        yield name
    finally:
        run("docker", "rmi", name)
