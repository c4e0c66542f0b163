"""Other Vulkan drivers and WGSL front ends, unpacked into a private folder. Nothing is installed on the system."""

import json
import os
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
MIRROR = os.environ.get("DEBIAN_MIRROR", "http://deb.debian.org/debian")
KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
LIBRARIES = "usr/lib/x86_64-linux-gnu"
DAWN = "webgpu@0.6.2"


@dataclass
class Driver:
    """How to start a program so that it finds this driver and no other."""

    variables: dict[str, str]
    launcher: list[str] = field(default_factory=list)

    def run(self, command: list[str], **variables: str) -> subprocess.CompletedProcess[str]:
        """The result's `stdout` has standard error in it too, in the order of printing."""
        return subprocess.run(
            [*self.launcher, *command],
            env=os.environ | self.variables | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            check=False,
        )


def unpack(folder: Path, suite: str, packages: list[str], *, with_dependencies: bool) -> Path:
    """Unpacks packages of a Debian suite, once, and returns the root of their files."""
    home = folder / suite
    root = home / "root"
    if (home / "done").exists():
        return root
    archives = home / "cache/archives"
    for part in [archives / "partial", home / "state/lists/partial", home / "empty"]:
        part.mkdir(parents=True, exist_ok=True)
    (home / "sources.list").write_text(f"deb [signed-by={KEYRING}] {MIRROR} {suite} main\n")
    (home / "status").touch()
    settings = {
        "Dir::Etc::SourceList": home / "sources.list",
        "Dir::Etc::SourceParts": home / "empty",
        "Dir::State": home / "state",
        "Dir::State::Status": home / "status",
        "Dir::Cache": home / "cache",
        "Acquire::Languages": "none",
        "Debug::NoLocking": "true",
    }
    apt = ["apt-get", "-qq", *(f"--option={name}={value}" for name, value in settings.items())]
    subprocess.run([*apt, "update"], check=True)
    fetch = ["install", "--download-only", "--no-install-recommends"] if with_dependencies else ["download"]
    subprocess.run([*apt, *fetch, *packages], cwd=archives, check=True)
    for package in sorted(archives.glob("*.deb")):
        subprocess.run(["dpkg", "--extract", package, root], check=True)
    (home / "done").touch()
    return root


def only(library: Path) -> dict[str, str]:
    """The variables that show Vulkan's loader one driver."""
    manifest = library.with_suffix(".manifest.json")
    driver = {"library_path": str(library), "api_version": "1.3.0"}
    manifest.write_text(json.dumps({"file_format_version": "1.0.0", "ICD": driver}))
    return {"VK_DRIVER_FILES": str(manifest), "VK_ICD_FILENAMES": str(manifest)}


def swiftshader(folder: Path) -> Driver:
    root = unpack(folder, "bookworm", ["chromium-common"], with_dependencies=False)
    return Driver(only(root / "usr/lib/chromium/libvk_swiftshader.so"))


def new_mesa(folder: Path, name: str, shim: str | None = None) -> Driver:
    """A driver of Debian sid's Mesa. With a no-op shim for its kernel interface, it compiles but runs nothing."""
    packages = ["mesa-vulkan-drivers", "mesa-drm-shim", "vulkan-validationlayers"]
    root = unpack(folder, "sid", packages, with_dependencies=True)
    libraries = root / LIBRARIES
    # These libraries need sid's own C library, and so its loader.
    launcher = [str(libraries / "ld-linux-x86-64.so.2"), "--library-path", str(libraries)]
    if shim:
        launcher += ["--preload", str(libraries / f"lib{shim}_noop_drm_shim.so")]
    layers = {"VK_LAYER_PATH": str(root / "usr/share/vulkan/explicit_layer.d")}
    return Driver(only(libraries / f"libvulkan_{name}.so") | layers, launcher)


def dawn(folder: Path) -> Path:
    """The folder in which Node finds Dawn, whose WGSL front end is Tint."""
    home = folder / "node"
    if not (home / "node_modules/webgpu").exists():
        home.mkdir(parents=True, exist_ok=True)
        subprocess.run(["npm", "install", "--silent", "--ignore-scripts", "--prefix", home, DAWN], check=True)
    return home
