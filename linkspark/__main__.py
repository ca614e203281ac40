from linkspark.cli import main

main()
