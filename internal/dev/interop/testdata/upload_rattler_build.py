"""Uploads a file with py-rattler-build, as `rattler-build upload KIND` does.

upload_rattler_build.py KIND URL CHANNEL TOKEN FILE [--force | --skip-existing]
"""

import os
import sys

from rattler_build import RattlerBuildError, upload


def main(kind: str, url: str, channel: str, token: str, file: str, flag: str = "") -> int:
    try:
        if kind == "prefix":
            upload.upload_package_to_prefix(
                [file], url, channel, api_key=token, force=flag == "--force", skip_existing=flag == "--skip-existing"
            )
        elif kind == "quetz":
            upload.upload_package_to_quetz([file], url, channel, api_key=token)
        else:
            upload.upload_package_to_artifactory([file], url, channel, token=token)
    except RattlerBuildError as error:
        print(error, flush=True)
        return 1
    return 0


if __name__ == "__main__":
    os._exit(main(*sys.argv[1:]))  # rattler's threads can abort the interpreter while it shuts down
