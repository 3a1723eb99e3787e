import pytest

import glmrate as gr


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("reading") / "book.csv"

    def write(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(scope="module")
def column(file):
    def read(*cells, **options):
        return gr.read_table(
            file("id,x\n" + "".join(f'1,"{cell}"\n' for cell in cells)), **options
        ).x

    return read
