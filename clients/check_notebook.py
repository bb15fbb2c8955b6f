"""Check in a Jupyter kernel that "human" rendering shows one image per cell, and updates it."""

import ipykernel
import nbformat
from nbclient import NotebookClient

RESET_CELL = """
import gymnasium as gym, swipt_env
env = gym.make("SwiptGrouping-v0", scenario="room", render_mode="human")
env.reset(seed=0);
"""
STEP_CELL = "for _ in range(3): env.step(env.action_space.sample())"

message_types: list[str] = []


class RecordingClient(NotebookClient):
    """A client that records the type of each message from the kernel."""

    def process_message(self, message: dict, *arguments: object) -> object:
        """Record `message`, and process it as usual."""
        message_types.append(message["msg_type"])
        return super().process_message(message, *arguments)


cells = [nbformat.v4.new_code_cell(source) for source in (RESET_CELL, STEP_CELL)]
notebook = nbformat.v4.new_notebook(cells=cells)
RecordingClient(notebook, timeout=600).execute()
display_types = [name for name in message_types if "display_data" in name]
assert display_types == ["display_data"] * 2 + ["update_display_data"] * 2
(first,), (last,) = (cell.outputs for cell in notebook.cells)
assert first["data"]["image/png"] != last["data"]["image/png"]
print(f"ipykernel {ipykernel.__version__}: each cell has one image, which updates")
