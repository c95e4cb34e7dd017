def check_cluster(address: str) -> str:
    return address
