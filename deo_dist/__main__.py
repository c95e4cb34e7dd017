from deo_dist.cli.main import main

main()
