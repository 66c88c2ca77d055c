"""The checks of a page can fail: each wrong page here differs from a right one in one place."""

import pytest

from tests.docs.pages import run_page

RIGHT = """\
<!-- file: a.txt -->
```text
β is 0.834961, at a cost of 13397.2.
```

1. In a list:
   ```sh
   echo first; cat a.txt; echo took 1.5 s
   ```

```output
β is 0.835, at a cost of 13,397.
took … s
```

<!-- not run: it fails -->
```sh
false
```

```python
beta = 0.834961
print("margin", 1 / beta)
```

```output
margin 1.20
```

| 0.835<!-- is: beta --> | 1.197<!-- floor: 1 / beta --> | 119%<!-- floor: 1 / beta --> |

<!-- from: other.md -->
It takes 7.3 GB.
"""


def run(text, folder):
    (folder / "other.md").write_text("Memory: 7.3 GB.\n", encoding="utf-8")
    (folder / "page.md").write_text(text, encoding="utf-8")
    return run_page(folder / "page.md", folder)


def test_a_right_page_passes(tmp_path):
    assert run(RIGHT, tmp_path) == 2


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("<!-- not run: it fails -->\n", ""),
        ("echo first;", "false;"),
        ("beta = 0.834961", "assert False"),
        ("β is 0.835,", "β is 0.832,"),
        ("β is 0.835,", "β is 0.83500,"),
        ("β is 0.835,", "β is -0.835,"),
        ("β is 0.835,", "ν is 0.835,"),
        ("13,397.", "13,398."),
        ("took … s", "first"),
        ("margin 1.20", "margin 1.19"),
        ("margin 1.20", "took … s"),
        ("0.835<!--", "0.834<!--"),
        ("0.835<!--", "0.835 <!--"),
        ("1.197<!--", "1.198<!--"),
        ("119%", "120%"),
        ("119%", "118%"),
        ("takes 7.3", "takes 7.2"),
    ],
)
def test_a_wrong_page_fails(right, wrong, tmp_path):
    assert RIGHT.count(right) == 1
    with pytest.raises(AssertionError):
        run(RIGHT.replace(right, wrong), tmp_path)
