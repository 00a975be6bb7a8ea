"""Serves moto's AWS KMS on loopback: moto_kms.py PORT

moto 5.2 ignores MessageType=DIGEST, which sigstore always sends, and hashes the digest again.
AWS does not, so that one step is replaced here.
"""

import sys

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils
from moto.kms.utils import ECDSAPrivateKey
from moto.moto_server.werkzeug_app import create_backend_app


def sign_digest(key: ECDSAPrivateKey, digest: bytes, _algorithm: str) -> bytes:
    return bytes(key.private_key.sign(digest, ec.ECDSA(utils.Prehashed(hashes.SHA256()))))


ECDSAPrivateKey.sign = sign_digest
create_backend_app("kms").run("127.0.0.1", int(sys.argv[1]), load_dotenv=False)
