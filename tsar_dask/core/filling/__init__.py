"""What filling gaps needs beside the smoother."""
