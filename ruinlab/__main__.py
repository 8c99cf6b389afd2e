from ruinlab.cli import main

main()
