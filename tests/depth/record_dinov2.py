"""Write dinov2_reference.json: what the reference implementation of DINOv2 gives for `picture()`.

Run it where torch and transformers are installed. The tests need neither.
"""

import json
from pathlib import Path

import numpy as np

REFERENCE = Path(__file__).with_name("dinov2_reference.json")
BLOCKS = (6, 8, 10, 12)
TOKENS = (0, 1, 16, 121, 241, 256)  # the class token, the four corners, and a patch near the middle
CHANNEL_STRIDE = 32


def picture():
    """Coloured waves and tiles, with no symmetry that could hide swapped axes or channels."""
    rows, columns = np.mgrid[:224, :224]
    red = (rows * 3 + columns * columns // 40) % 256
    green = 200 * ((rows // 37 + columns // 23) % 2) + rows // 5
    blue = (rows * columns // 30) % 256
    return np.dstack([red, green, blue]).astype(np.uint8)


if __name__ == "__main__":
    import torch
    import transformers

    standardized = (picture() / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
    model = transformers.Dinov2Model.from_pretrained("facebook/dinov2-small").eval()
    with torch.no_grad():
        states = model(torch.tensor(standardized).float().permute(2, 0, 1)[None], output_hidden_states=True)
        features = torch.cat([model.layernorm(states.hidden_states[block][0]) for block in BLOCKS], dim=1)
    assert torch.allclose(features[:, -384:], states.last_hidden_state[0], atol=1e-5)
    record = {
        "transformers": transformers.__version__,
        "features": features[list(TOKENS), ::CHANNEL_STRIDE].double().numpy().round(5).tolist(),
        "token_norms": features.norm(dim=1).double().numpy().round(4).tolist(),
    }
    REFERENCE.write_text(json.dumps(record) + "\n")
