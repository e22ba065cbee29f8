"""A bar chart of ratios to nginx, as SVG."""

from html import escape

COLOURS = {"HAProxy": "#9aa5b1", "Caddy": "#d9c7a3", "Astrocyte": "#1f6feb"}
LEFT, SCALE, BAR, MOST = 280, 130, 11, 3.0


def text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(words)}</text>'


def bar(x: float, y: float, width: float, name: str) -> str:
    return f'<rect x="{x}" y="{y}" width="{width:.0f}" height="{BAR - 1}" fill="{COLOURS[name]}"/>'


def draw(ratios: dict[str, dict[str, float]]) -> str:
    parts = [text(10, 22, "Ratio to nginx. Less is better; bars end at 3.")]
    for index, name in enumerate(COLOURS):
        parts += [bar(LEFT + 150 + 90 * index, 13, 12, name), text(LEFT + 166 + 90 * index, 22, name)]
    y = 56
    for label, by_proxy in ratios.items():
        parts.append(text(LEFT - 10, y + BAR * len(by_proxy) / 2 + 3, label, "end"))
        for name, ratio in by_proxy.items():
            width = SCALE * min(ratio, MOST)
            parts += [bar(LEFT, y, width, name), text(LEFT + max(width, SCALE) + 5, y + 9, f"{ratio:.2f}")]
            y += BAR
        y += 12
    line = f'<path d="M{LEFT + SCALE} 50V{y - 6}" stroke="#333" stroke-dasharray="3"/>'
    parts += [line, text(LEFT + SCALE, 45, "nginx", "middle")]
    style = 'font-family="sans-serif" font-size="11"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="720" height="{y}" {style}>'
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n"])
